"""HTML pages that need nothing but a browser. They are made from run folders alone."""
