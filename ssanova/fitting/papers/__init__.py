"""Methods that exist only to reproduce Lin et al. (2000). No default fit comes here."""
