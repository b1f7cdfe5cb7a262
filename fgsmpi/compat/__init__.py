"""All that exists only for the files and names of earlier releases."""
