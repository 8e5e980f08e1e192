-- What both databases of a differential test start with. The server's login owns all of it.

-- Each table's columns and rows, for a superuser to compare.
CREATE FUNCTION every_table() RETURNS SETOF text LANGUAGE plpgsql AS $$
DECLARE
  found_table regclass;
BEGIN
  FOR found_table IN SELECT oid FROM pg_class
      WHERE relkind IN ('r', 'm') AND relpersistence <> 't' AND oid >= 16384
      ORDER BY oid::regclass::text LOOP
    RETURN QUERY SELECT found_table || ': ' ||
        string_agg(attname || ' ' || format_type(atttypid, atttypmod), ', ' ORDER BY attnum)
      FROM pg_attribute WHERE attrelid = found_table AND attnum > 0 AND NOT attisdropped;
    RETURN QUERY EXECUTE format('SELECT ''  '' || whole::text FROM %s whole ORDER BY 1', found_table);
  END LOOP;
END $$;

-- A column of most kinds.
CREATE TYPE grade AS ENUM ('low', 'fair', 'high');
CREATE TYPE extent AS (width int, unit text);
CREATE DOMAIN percent AS int CHECK (VALUE BETWEEN 0 AND 100);
CREATE TABLE goods (
  id int PRIMARY KEY,
  name varchar(12) NOT NULL,
  note text,
  stock smallint CHECK (stock >= 0),
  weight real,
  cost numeric(8, 2),
  price money,
  listed boolean,
  added date,
  checked timestamptz(3),
  keeps interval,
  tags text[],
  sizes int[],
  facts jsonb,
  quality grade,
  rebate percent,
  picture bytea
);
INSERT INTO goods VALUES
  (1, 'kettle', '9', 4, 1.25, 12.5, 19.9::numeric, true, '2025-03-04', '2025-03-04 23:30+00',
   '2 years 3 days', '{steel,"a, b"}', '{1,2}', '{"watts": 2000, "0": "zero"}', 'high', 10, '\x00ff'),
  (2, 'Tasse ü', '10', 0, 0.1, 1.5, 1.5::numeric, false, '2025-04-03', '2025-10-26 00:30+00',
   '-90 minutes', '{}', '[0:1]={7,NULL}', '[5, 6]', 'low', 0, '');
INSERT INTO goods (id, name) VALUES (3, 'gap');

-- Row security, by a function that is wrongly but commonly declared IMMUTABLE.
CREATE FUNCTION tenant() RETURNS text IMMUTABLE LANGUAGE plpgsql AS
  $$BEGIN RETURN nullif(current_setting('app.tenant', true), ''); END$$;
CREATE TABLE letters (tenant text DEFAULT tenant(), id int, body text, PRIMARY KEY (tenant, id))
  PARTITION BY LIST (tenant);
CREATE TABLE letters_a PARTITION OF letters FOR VALUES IN ('a');
CREATE TABLE letters_rest PARTITION OF letters DEFAULT;
INSERT INTO letters VALUES ('a', 1, 'for a'), ('a', 2, 'more for a'), ('b', 1, 'for b'), ('c', 1, 'for c');
ALTER TABLE letters ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY own ON letters USING (tenant = tenant());
CREATE POLICY audit ON letters FOR SELECT TO auditor USING (true);
CREATE FUNCTION read_letters() RETURNS text LANGUAGE plpgsql AS
  $$BEGIN RETURN (SELECT string_agg(body, '; ' ORDER BY body) FROM public.letters); END$$;
CREATE FUNCTION become(who text, only_here boolean) RETURNS void LANGUAGE plpgsql AS
  $$BEGIN PERFORM set_config('app.tenant', who, only_here); END$$;
CREATE FUNCTION letters_of(who text) RETURNS text LANGUAGE plpgsql AS
  $$BEGIN PERFORM public.become(who, true); RETURN public.read_letters(); END$$;
-- Changes the setting where the caller's SQL does not show it.
CREATE VIEW as_b AS SELECT set_config('app.tenant', 'b', true) AS tenant;

-- Partitions by date.
CREATE TABLE visits (day date, guests int) PARTITION BY RANGE (day);
CREATE TABLE visits_march PARTITION OF visits FOR VALUES FROM ('2025-03-01') TO ('2025-04-01');
CREATE TABLE visits_april PARTITION OF visits FOR VALUES FROM ('2025-04-01') TO ('2025-05-01');
INSERT INTO visits VALUES ('2025-03-04', 34), ('2025-04-03', 43);

-- One name, with other columns, in two schemas.
CREATE SCHEMA north;
CREATE SCHEMA south;
CREATE TABLE north.depot AS SELECT 1 AS id, 'north'::text AS label;
CREATE TABLE south.depot AS SELECT 1::bigint AS id, 'south'::varchar(9) AS label, true AS sunny;
CREATE FUNCTION depot_label() RETURNS text LANGUAGE plpgsql AS
  $$BEGIN RETURN (SELECT min(label) FROM depot); END$$;

-- Functions whose plans hold constants that depend on settings.
CREATE FUNCTION fixed_day() RETURNS date LANGUAGE plpgsql AS $$BEGIN RETURN date '01/02/2020'; END$$;
CREATE FUNCTION fixed_noon() RETURNS timestamptz LANGUAGE plpgsql AS
  $$BEGIN RETURN timestamptz '2020-06-01 12:00'; END$$;

-- A table for DDL to change, and a function that depends on its row type.
CREATE TABLE gauges AS SELECT 1 AS id, 7 AS reading;
CREATE FUNCTION gauge() RETURNS text LANGUAGE plpgsql AS $$
DECLARE
  latest public.gauges;
BEGIN
  SELECT * INTO latest FROM public.gauges WHERE id = 1;
  RETURN latest.reading || ' as ' || pg_typeof(latest.reading);
END $$;
CREATE FUNCTION edition() RETURNS int IMMUTABLE RETURN 0;

-- Triggers: one at once and one at the commit.
CREATE TABLE orders (
  id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  good int DEFAULT 1 REFERENCES goods DEFERRABLE INITIALLY DEFERRED,
  amount int,
  doubled int GENERATED ALWAYS AS (amount * 2) STORED
);
CREATE TABLE trail (entry text);
CREATE FUNCTION vet_order() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  RAISE NOTICE 'vetting %', NEW.amount USING DETAIL = TG_OP, HINT = 'no action needed';
  PERFORM 100 / NEW.amount;
  RETURN NEW;
END $$;
CREATE TRIGGER vet BEFORE INSERT OR UPDATE ON orders FOR EACH ROW EXECUTE FUNCTION vet_order();
CREATE FUNCTION settle_order() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  INSERT INTO public.trail VALUES (concat_ws(' ', NEW.amount, current_user, public.tenant()));
  IF NEW.amount > 50 THEN RAISE WARNING 'large order of %', NEW.amount; END IF;
  IF NEW.amount > 500 THEN RAISE 'too large' USING ERRCODE = 'ZZ001', COLUMN = 'amount'; END IF;
  RETURN NULL;
END $$;
CREATE CONSTRAINT TRIGGER settle AFTER INSERT ON orders INITIALLY DEFERRED
  FOR EACH ROW EXECUTE FUNCTION settle_order();

-- Other PL/pgSQL.
CREATE FUNCTION ratio(above int, below int) RETURNS int LANGUAGE plpgsql AS
  $$BEGIN RAISE NOTICE 'dividing by %', below; RETURN above / below; END$$;
CREATE FUNCTION safe_ratio(above int, below int) RETURNS int LANGUAGE plpgsql AS $$
BEGIN
  RETURN public.ratio(above, below);
EXCEPTION WHEN division_by_zero THEN
  RAISE WARNING 'caught %', SQLSTATE;
  RETURN NULL;
END $$;
CREATE FUNCTION evaluate(command text) RETURNS SETOF text LANGUAGE plpgsql AS
  $$BEGIN RETURN QUERY EXECUTE command; END$$;
CREATE FUNCTION kind_of(bigint) RETURNS text RETURN 'whole';
CREATE FUNCTION kind_of(double precision) RETURNS text RETURN 'fraction';
CREATE FUNCTION kind_of(boolean) RETURNS text RETURN 'truth';
CREATE FUNCTION kind_of(text) RETURNS text RETURN 'words';
CREATE PROCEDURE triple(INOUT n int) LANGUAGE plpgsql AS $$BEGIN n := n * 3; END$$;
CREATE PROCEDURE log_twice(below int) LANGUAGE plpgsql AS $$
BEGIN
  INSERT INTO public.trail VALUES (concat('before ', public.tenant()));
  RAISE NOTICE 'half done';
  COMMIT;
  INSERT INTO public.trail VALUES (concat('after ', public.tenant(), 6 / below));
END $$;

-- For sessions that take turns on one thread, and so may never wait for each other. Each writes
-- only its own jots, and takes the locks on the other two with NOWAIT.
CREATE TABLE jots (owner int, n int CHECK (n >= 0), body text, PRIMARY KEY (owner, n));
CREATE TABLE seats AS SELECT generate_series(0, 2) AS id;
CREATE TABLE gate ();

GRANT USAGE ON SCHEMA north, south TO clerk, auditor;
GRANT ALL ON ALL TABLES IN SCHEMA public, north, south TO clerk;
GRANT SELECT ON ALL TABLES IN SCHEMA public, north, south TO auditor;

-- These run SQL where a statement's text does not show what it does. Only its own source has the
-- name of the setting that the last one sets.
CREATE FUNCTION run_hidden(command text) RETURNS void LANGUAGE plpgsql AS
  $$BEGIN EXECUTE command; END$$;
CREATE PROCEDURE call_hidden(command text) LANGUAGE plpgsql AS
  $$BEGIN EXECUTE command; END$$;
CREATE FUNCTION remember(what text) RETURNS text LANGUAGE sql AS
  $$SELECT set_config('app.memo', what, false)$$;
