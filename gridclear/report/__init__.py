"""report.html: one offline page, drawn from whichever tables a result holds."""
