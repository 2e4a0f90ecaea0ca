"""Self-contained HTML pages. They show what the measures and the simulation found, and no more.

`survey` runs the measures, and `endpoints` finds each endpoint's example traces. `graph`,
`time_charts` and `error_chart` draw, and `page` fills the templates.
"""
