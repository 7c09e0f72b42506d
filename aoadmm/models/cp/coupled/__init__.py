"""What CP models of several arrays need besides."""
