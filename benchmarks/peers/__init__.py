"""What a capable user would write, or install, in place of jaxsplit."""
