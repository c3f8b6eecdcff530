-- Results of many sizes that practically never repeat.
\set id random(1, 20000)
\set bound random(1000000, 2000000000)
\set size random(0, 2 * :mean_size)
SELECT name, repeat('x', :size) FROM product WHERE id = :id AND stock < :bound;
