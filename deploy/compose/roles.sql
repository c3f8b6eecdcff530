-- Only a superuser can make the event triggers that report DDL.
CREATE USER pglarder SUPERUSER PASSWORD 'pglarder';

CREATE USER shop PASSWORD 'shop';
GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO shop;
