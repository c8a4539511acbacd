"""The only code that knows the keys under which state is kept and saved."""
