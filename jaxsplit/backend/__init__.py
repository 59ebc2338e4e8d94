"""Work on jaxprs and with the compiler. Nothing else imports `jax.extend`."""
