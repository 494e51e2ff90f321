-- The day that a number such as 20230131 stands for.
strptime({{ digits }}::BIGINT::VARCHAR, '%Y%m%d')
