"""Image files in and out, for the command line. Most modules need the extra `images`."""
