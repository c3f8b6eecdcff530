CREATE TABLE products (
    id int PRIMARY KEY,
    name text NOT NULL,
    category text NOT NULL,
    price numeric(8, 2) NOT NULL
);
CREATE TABLE orders (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    product_id int NOT NULL,
    quantity int NOT NULL
);

INSERT INTO products
SELECT n, category || ' no. ' || n, category, 2.5 + n % 23
FROM generate_series(1, 100) AS n,
    LATERAL (SELECT (ARRAY['jam', 'tea', 'coffee', 'honey', 'flour'])[1 + n % 5] AS category) AS chosen;
INSERT INTO orders (product_id, quantity)
SELECT 1 + n * 37 % 100, 1 + n % 3 FROM generate_series(1, 200000) AS n;

ALTER TABLE orders ADD FOREIGN KEY (product_id) REFERENCES products;
ALTER TABLE products REPLICA IDENTITY FULL;
ALTER TABLE orders REPLICA IDENTITY FULL;
ANALYZE products, orders;
