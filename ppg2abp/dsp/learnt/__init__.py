"""Three small networks that find beats, score each, and tell a pulse from what is not one."""
