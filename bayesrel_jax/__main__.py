from bayesrel_jax.cli import main

main()
