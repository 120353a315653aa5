"""Choosing how many replicates to compute at once, from the size of a kernel's arrays."""

from typing import Any

from bayesrel_jax.numerics.jaxprs import largest_array

# All in elements of the kernel's largest array, over a whole chunk.
_CACHE = 2**16  # half a megabyte of float64: it stays in a core's own cache
_HOST_MEMORY = 2**22  # 32 MB an array and thread
_DEVICE_MEMORY = 2**25  # 256 MB an array, of which a kernel holds a few at once
# In replicates. Below the first, a CPU spends its time starting loops; past the others, a wider
# chunk gains nothing.
_FEWEST_ON_CPU, _MOST_ON_CPU, _MOST_ON_DEVICE = 32, 2048, 2**17
_UNKNOWN = 2**16  # what is assumed of a kernel that cannot be read


def chunk_size_for(traced: Any, inputs: int, platform: str) -> int:
    """A power of two that suits the device. The last `inputs` of the jaxpr vary by replicate."""
    largest = largest_array(traced, inputs) or _UNKNOWN
    if platform == "cpu":
        fewest = min(_FEWEST_ON_CPU, _HOST_MEMORY // largest)
        size = min(max(_CACHE // largest, fewest), _MOST_ON_CPU)
    else:
        size = min(_DEVICE_MEMORY // largest, _MOST_ON_DEVICE)
    return 1 << (max(size, 1).bit_length() - 1)
