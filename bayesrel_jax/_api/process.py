from bayesrel_jax.inference.kaplan_meier import kaplan_meier

__all__ = ["kaplan_meier"]
