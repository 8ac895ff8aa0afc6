"""All that a pulse is put through before it is called met."""
