"""What `jfde fit` knows of materials: their laws, the tests that are run on them, and the fit."""
