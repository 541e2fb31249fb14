"""When does the error stay small? The theorems, and maps of what happens."""
