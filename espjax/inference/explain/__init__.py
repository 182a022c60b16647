"""Why a window scored as it did."""
