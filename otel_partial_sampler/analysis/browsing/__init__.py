"""Single traces: finding those worth opening, and laying one out for a terminal or a page.

`trees` puts each span under its parent, `wholeness` tells what a trace lacks, and `summaries` gives
each trace a line. `search` picks traces from an input, while `losses` watches for lost spans.
`waterfall` chooses the rows to draw, and `wording` says why a trace was kept and what it lacks.
"""
