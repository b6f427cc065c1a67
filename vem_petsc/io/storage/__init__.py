"""Write files so that a crash, or a second writer, never leaves one half-written."""
