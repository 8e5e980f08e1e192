// A trigger that speaks only at the commit.
#ifndef PGKEEL_TESTS_CLIENT_COMMIT_WARNING_H_
#define PGKEEL_TESTS_CLIENT_COMMIT_WARNING_H_

namespace pgkeel::test {

// For each new row of t, warns "checked ID". Then an id of 0 divides by zero, and a negative one is
// a serialization failure.
inline constexpr const char* kWarnAtCommit = R"(
    CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
      RAISE WARNING 'checked %', NEW.id;
      IF 1.0 / NEW.id < 0 THEN RAISE serialization_failure; END IF;
      RETURN NULL;
    END $$;
    CREATE CONSTRAINT TRIGGER audit AFTER INSERT ON t INITIALLY DEFERRED
      FOR EACH ROW EXECUTE FUNCTION audit())";

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_CLIENT_COMMIT_WARNING_H_
