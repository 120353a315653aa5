"""The one engine behind every parametric posterior without a closed form.

`place` puts Gauss-Legendre nodes where the mass is, `weigh` evaluates the posterior at them, and
`answer` turns the weights into means, probabilities and quantiles, each with an error and a status.
"""
