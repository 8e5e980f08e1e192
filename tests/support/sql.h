// A direct session with PostgreSQL, for looking at it from outside the service.
#ifndef PGKEEL_TESTS_SUPPORT_SQL_H_
#define PGKEEL_TESTS_SUPPORT_SQL_H_

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

struct pg_conn;

namespace pgkeel::test {

// Every failure, of the connect too, throws std::runtime_error with PostgreSQL's message.
// Values are text, and NULL reads as "NULL". Without parameters, `sql` may be several statements.
class Sql {
 public:
  using Parameters = std::vector<std::string>;

  explicit Sql(const std::string& url);

  void Exec(const std::string& sql, const Parameters& parameters = {});
  std::vector<std::vector<std::string>> Rows(const std::string& sql,
                                             const Parameters& parameters = {});
  // The first value of the first row, which must exist.
  std::string Scalar(const std::string& sql, const Parameters& parameters = {});
  std::int64_t Number(const std::string& sql, const Parameters& parameters = {});

  pg_conn* handle() const { return connection_.get(); }

 private:
  std::unique_ptr<pg_conn, void (*)(pg_conn*)> connection_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_SQL_H_
