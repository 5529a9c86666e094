"""Files: solvers' exports, channels, bundles, and the model that is loaded from them."""
