"""The one reader of seizure tables, and what other tables of times share with it.

`names` reads a header, `columns` gives each column its use, and `rows` holds each row's times.
`matching` finds a row's subject and file, and `placing` puts it on the clock of a `frames.Frame`.
`seizures` joins these steps. `windows` reads the times of predictions and features.
"""
