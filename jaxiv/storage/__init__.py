"""What is saved: folders, results, fingerprints and study files."""
