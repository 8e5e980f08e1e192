// Just enough of SQLite. Errors are thrown as DiskError, which never leaves this folder.
#ifndef PGKEEL_SERVER_WRITES_SPOOL_SQLITE_H_
#define PGKEEL_SERVER_WRITES_SPOOL_SQLITE_H_

#include <cstdint>
#include <map>
#include <memory>
#include <stdexcept>
#include <string>
#include <string_view>

struct sqlite3;
struct sqlite3_stmt;

namespace pgkeel {

inline constexpr const char* kDiskIsFull = "the disk is full";

class DiskError : public std::runtime_error {
 public:
  enum class Kind : std::uint8_t {
    kFull,     // so nothing was written
    kDamaged,  // the file's contents are wrong
    kOther,
  };

  DiskError(Kind kind, const std::string& what) : runtime_error(what), kind_(kind) {}
  Kind kind() const { return kind_; }

 private:
  Kind kind_;
};

class Sqlite {
 public:
  // One run of a statement. What is bound must outlive it.
  class Rows {
   public:
    Rows(Sqlite& database, sqlite3_stmt* statement) : database_(database), statement_(statement) {}
    Rows(const Rows&) = delete;
    Rows& operator=(const Rows&) = delete;
    ~Rows();

    Rows& Bind(std::int64_t number);
    Rows& Bind(const std::string& bytes);
    bool Next();
    int columns() const;
    bool IsNull(int column) const;
    std::int64_t Number(int column) const;
    std::string Bytes(int column) const;

   private:
    Sqlite& database_;
    sqlite3_stmt* statement_;
    int bound_ = 0;
  };

  // The file must exist. Closing it leaves its log as it is.
  explicit Sqlite(const std::string& path);

  void Run(const std::string& work);
  // `sql` is prepared once, and must be a string literal.
  Rows Query(const char* sql);
  std::int64_t Number(const char* sql);  // 0 for no row
  bool in_transaction() const;

 private:
  void Check(int code) const;

  std::unique_ptr<sqlite3, int (*)(sqlite3*)> database_;
  std::map<const char*, std::unique_ptr<sqlite3_stmt, int (*)(sqlite3_stmt*)>> prepared_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_WRITES_SPOOL_SQLITE_H_
