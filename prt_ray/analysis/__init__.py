"""Statistics, figures and page parts that triage, reports and studies share."""
