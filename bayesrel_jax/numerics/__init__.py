"""Rules, node placement, special functions and samplers. Knows nothing of reliability."""
