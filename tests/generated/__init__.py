"""Problems that are generated from seeds, and solved by a dense oracle too."""
