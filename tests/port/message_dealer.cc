#include "tests/port/message_dealer.h"

#include "tests/support/wire_client.h"

namespace pgkeel::test {

namespace pq = wire_message;

const char* const kDealersSchema = R"(
  CREATE TABLE t (n int, body text DEFAULT 'é');
  CREATE TABLE shifting (a int);
  INSERT INTO shifting VALUES (1);
  CREATE TABLE deferred (n int UNIQUE DEFERRABLE INITIALLY DEFERRED);
  CREATE SCHEMA other CREATE TABLE t (n text);
  GRANT ALL ON ALL TABLES IN SCHEMA public, other TO PUBLIC;
  GRANT USAGE ON SCHEMA other TO PUBLIC;
  CREATE FUNCTION noisy(n int) RETURNS int LANGUAGE plpgsql AS
    $$BEGIN RAISE NOTICE 'got %', n; RETURN 6 / n; END$$;
  CREATE FUNCTION sets(value text) RETURNS text LANGUAGE sql AS
    $$SELECT set_config('app.hidden', value, false)$$)";

const char* const kDealersSettings = R"(
  SELECT concat(current_user, current_setting('work_mem'), current_setting('statement_timeout'),
    '/', current_setting('app.x', true), '/', current_setting('app.hidden', true)))";

// It leaves the settings, and the statements that Parse made, to be carried on.
constexpr const char* kUnpin = R"(CLOSE ALL; DISCARD TEMP; DO $$DECLARE found text; BEGIN
  PERFORM pg_advisory_unlock_all();
  FOR found IN SELECT name FROM pg_prepared_statements WHERE from_sql LOOP
    EXECUTE 'DEALLOCATE ' || found;
  END LOOP; END$$)";

std::string MessageDealer::Plain() {
  const std::string n = std::to_string(Below(4));
  return OneOf({
      "SELECT " + n,
      "SELECT 6 / " + n,
      "SELECT g, g::text, 1.5::float8 FROM generate_series(1, 5) g",
      "SELECT 6 / (3 - g) FROM generate_series(1, 5) g",
      "SELECT count(*), min(n) FROM t",
      "SELECT * FROM shifting",
      "SELECT * FROM nowhere",
      "SELEC",
      R"(SELECT '2025-01-31T09:00Z'::timestamptz, interval '1 day 2 hours', U&'\00e9')",
      kDealersSettings,
      "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()",
      "INSERT INTO t VALUES ('" + n + "') RETURNING *",
      "INSERT INTO deferred VALUES (" + n + ")",
      "DELETE FROM deferred",
      "COPY (SELECT 1, 'a') TO STDOUT",
      "SHOW search_path",
      "",
      "-- ping\n",
      "BEGIN",
      "BEGIN",
      "COMMIT",
      "COMMIT",
      "COMMIT",
      "ROLLBACK",
      "ROLLBACK",
      "ROLLBACK",
      "COMMIT AND CHAIN",
      "SAVEPOINT a",
      "ROLLBACK TO a",
  });
}

std::string MessageDealer::Stateful() {
  const std::string n = std::to_string(Below(4));
  const std::string name = "s" + n;
  return OneOf({
      "SET app.x = '" + n + "'",
      "SET LOCAL app.x = 'local'",
      "SET work_mem = '1" + n + "MB'",
      "SET timezone = '" + OneOf({"Asia/Tokyo", "UTC", "Nowhere"}) + "'",
      "SET LOCAL timezone = 'America/Lima'",
      "SET datestyle = " + OneOf({"German", "'ISO, DMY'"}),
      "SET application_name = 'app" + n + "'",
      "SET client_encoding = " + OneOf({"LATIN1", "UTF8"}),
      "SET statement_timeout = " + OneOf({"0", "'1min'", "100000"}),
      "SET search_path = " + OneOf({"other, public", "public"}),
      "SET ROLE " + OneOf({"pg_monitor", "NONE", "nobody"}),
      "SELECT sets('" + n + "')",
      "SELECT noisy(" + n + ")",
      "SELECT set_config('intervalstyle', 'iso_8601', false)",
      "DO $$BEGIN SET work_mem = '2" + n + "MB'; PERFORM 1 / " + n + "; END$$",
      "SELECT pg_advisory_lock(1)",
      "SELECT pg_advisory_unlock_all()",
      "CREATE TEMP TABLE scratch (n int)",
      "SELECT count(*) FROM scratch",
      "DROP TABLE IF EXISTS scratch",
      "DECLARE held CURSOR WITH HOLD FOR SELECT generate_series(1, 9)",
      "FETCH 2 FROM held",
      "CLOSE ALL",
      "PREPARE " + name + " AS SELECT 'by SQL'",
      "EXECUTE " + name,
      "DEALLOCATE " + name,
      "DEALLOCATE ALL",
      "DO $$BEGIN EXECUTE 'DEALLOCATE " + name + "'; END$$",
      "ALTER TABLE shifting ADD b int",
      "ALTER TABLE shifting DROP b",
      "VACUUM deferred",
      "DISCARD ALL",
  });
}

MessageDealer::Text MessageDealer::AnyText() {
  const int choice = Below(20);
  if (choice < 11) return {Plain()};
  if (choice < 16) return {Stateful()};
  if (choice == 16)
    return {"RESET " + OneOf({"ALL", "timezone", "application_name", "app.x", "ROLE"})};
  return {OneOf({"SELECT $1::int + 1", "SELECT $1", "INSERT INTO t VALUES ($1) RETURNING n",
                 "SELECT set_config('app.x', $1, false)", "SELECT noisy($1)"}),
          1};
}

std::string MessageDealer::Bind(const std::string& portal, const std::string& name,
                                int parameters) {
  if (Below(25) == 0) ++parameters;
  const std::vector<std::string> values(parameters, OneOf({"1", "2", "0", "x"}));
  const int formats = Below(12);
  return pq::Bind(portal, name, values,
                  formats == 0 ? std::vector{0, 1, 1} : std::vector(formats < 4 ? 1 : 0, 1));
}

void MessageDealer::AddExtended(Round& round) {
  const std::string name = StatementName();
  const std::string portal = PortalName();
  const int choice = Below(20);
  if (choice < 8) {
    const Text text = AnyText();
    parameters_[name] = text.parameters;
    if (!name.empty() && Below(3) > 0) {
      round.bytes += pq::Close('S', name);
      ++round.closes;
    }
    round.bytes += pq::Parse(name, text.sql,
                             std::vector<std::uint32_t>(Below(8) == 0 ? text.parameters : 0, 23));
    if (choice < 2) return;
  }
  if (choice < 15) {
    round.bytes += Bind(portal, name, parameters_[name]);
    if (Below(2) == 0) round.bytes += pq::Describe('P', portal);
    if (Below(10) > 0) round.bytes += pq::Execute(portal, Below(4) == 0 ? 2 : 0);
  } else if (choice < 17) {
    round.bytes += pq::Describe('S', name);
  } else if (choice < 19) {
    round.bytes += Below(3) == 0 ? pq::Describe('P', portal) : pq::Execute(portal, Below(3));
  } else {
    round.bytes += Below(2) == 0 ? pq::Close('S', name) : pq::Close('P', portal);
    ++round.closes;
  }
}

std::string MessageDealer::Copy() {
  const std::string sql = "COPY " + OneOf({"t", "t", "t", "nowhere"}) + " (n) FROM STDIN";
  std::string data;
  for (int i = Below(4); i > 0; --i)
    data += pq::Typed('d', OneOf({"1\n", "2", "\n", "3\n4\n", "x\n"}));
  data += Below(5) == 0 ? pq::Typed('f', std::string("no more\0", 8)) : pq::Typed('c', "");
  if (Below(2) == 0) return pq::Simple(sql + OneOf({"", "; SELECT 1"})) + data;
  // If the unnamed statement were bound again, the lack of data would end the connection.
  return pq::Extended(sql) + OneOf({"", pq::Sync(), pq::Flush()}) + data + pq::Sync() +
         pq::Close('S', "") + pq::Close('P', "") + pq::Sync();
}

void MessageDealer::AddFlight(Round& round) {
  const int choice = Below(40);
  if (choice >= 36) {
    round.bytes += pq::Simple("ROLLBACK") + pq::Simple(kUnpin);
  } else if (choice < 2) {
    round.bytes += Copy();
  } else if (choice == 2) {
    // A call of abs(int4), by its OID.
    round.bytes += pq::Typed('F', pq::Int32(1397) + pq::Int16(0) + pq::Int16(1) + pq::Int32(2) +
                                      OneOf({"-7", "xx"}) + pq::Int16(0));
  } else if (choice < 6) {
    const std::string first = Plain();
    const std::string second = Stateful();
    // The manual lists this difference: a script that ends a failed transaction, and then EXECUTEs.
    const std::string start = second.starts_with("EXECUTE") ? "" : first + ";\n";
    round.bytes += pq::Simple(start + second + "; " + Plain());
  } else if (choice < 18) {
    round.bytes += pq::Simple(AnyText().sql);
  } else {
    for (int i = Below(4); i >= 0; --i) AddExtended(round);
    if (Below(10) == 0) round.bytes += pq::Flush();
    if (Below(15) == 0) round.bytes += pq::Simple(Plain());
    round.bytes += pq::Sync();
  }
}

Round MessageDealer::Deal(bool must_sync) {
  Round round;
  if (must_sync) round.bytes = pq::Sync();
  round.synced = must_sync || Below(6) > 0;
  for (int i = Below(3) == 0 ? Below(4) : 0; i >= 0; --i) {
    if (round.synced) {
      AddFlight(round);
    } else {
      AddExtended(round);
    }
  }
  return round;
}

}  // namespace pgkeel::test
