"""The built-in strategies: ordinary plugins that use only the public API of cosim."""
