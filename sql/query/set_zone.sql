-- The zone in which a query sees the days and hours of times that have one.
SET TimeZone = {{ zone }}
