"""`python -m streamsmooth.spark` only imports the package, which says so if Java is missing."""
