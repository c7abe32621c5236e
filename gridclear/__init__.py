"""Local energy markets on distribution feeders, judged by AC power flow."""
