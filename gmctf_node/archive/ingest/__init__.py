"""The way in: receive an object, enter it into the index, and settle what a crash left."""
