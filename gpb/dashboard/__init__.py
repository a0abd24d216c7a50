"""The live web page. It learns everything from the public topics."""
