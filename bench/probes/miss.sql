-- The point read, with a bound that excludes nothing and practically never repeats.
\set id random_zipfian(1, 20000, 1.1)
\set bound random(1000000, 2000000000)
SELECT name, price, stock FROM product WHERE id = :id AND stock < :bound;
