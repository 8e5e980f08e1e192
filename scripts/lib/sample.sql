-- The database that scripts/run serves when it is given none. Its role is no superuser, because
-- every local user can reach the service.
CREATE ROLE pgkeel LOGIN;
CREATE DATABASE sample OWNER pgkeel;
\connect sample pgkeel

CREATE TABLE boats (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  name text NOT NULL UNIQUE,
  length_m numeric(4, 1) NOT NULL CHECK (length_m > 0),
  launched date,
  tags text[] NOT NULL DEFAULT '{}'
);

INSERT INTO boats (name, length_m, launched, tags) VALUES
  ('Petrel', 7.6, '1998-05-02', '{sloop}'),
  ('Marigold', 12.2, '1974-08-17', '{ketch,wooden}'),
  ('Skua', 4.2, '2021-04-10', '{dinghy}'),
  ('Long Shot', 15.5, '2009-06-28', '{cutter,steel}'),
  ('Halcyon', 9.1, NULL, '{}');
