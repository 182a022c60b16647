"""espjax beside its peers. docs/reference/performance.md gives the method."""
