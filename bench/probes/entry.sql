\set key random(1, :keys)
\set id 1 + :key % 10000
\set bound 1000000 + :key / 10000
SELECT name, price, stock FROM product WHERE id = :id AND stock < :bound;
