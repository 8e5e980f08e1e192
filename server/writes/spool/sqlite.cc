#include "server/writes/spool/sqlite.h"

#include <sqlite3.h>

#include <cerrno>
#include <system_error>

namespace pgkeel {

Sqlite::Sqlite(const std::string& path) : database_(nullptr, sqlite3_close) {
  sqlite3* opened = nullptr;
  const int code = sqlite3_open_v2(path.c_str(), &opened, SQLITE_OPEN_READWRITE, nullptr);
  database_.reset(opened);
  Check(code);
  // A checkpoint would change a damaged spool before it had been set aside.
  Check(sqlite3_db_config(opened, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, nullptr));
  Run("PRAGMA locking_mode = EXCLUSIVE; PRAGMA temp_store = MEMORY");
}

void Sqlite::Run(const std::string& work) {
  Check(sqlite3_exec(database_.get(), work.c_str(), nullptr, nullptr, nullptr));
}

Sqlite::Rows Sqlite::Query(const char* sql) {
  auto found = prepared_.find(sql);
  if (found == prepared_.end()) {
    sqlite3_stmt* statement = nullptr;
    Check(sqlite3_prepare_v2(database_.get(), sql, -1, &statement, nullptr));
    found = prepared_.try_emplace(sql, statement, sqlite3_finalize).first;
  }
  return {*this, found->second.get()};
}

std::int64_t Sqlite::Number(const char* sql) {
  Rows rows = Query(sql);
  return rows.Next() ? rows.Number(0) : 0;
}

bool Sqlite::in_transaction() const { return sqlite3_get_autocommit(database_.get()) == 0; }

void Sqlite::Check(int code) const {
  if (code == SQLITE_OK || code == SQLITE_ROW || code == SQLITE_DONE) return;
  std::string what = sqlite3_errmsg(database_.get());
  const int system_error = sqlite3_system_errno(database_.get());
  if ((code == SQLITE_IOERR || code == SQLITE_CANTOPEN) && system_error != 0) {
    what += " (" + std::generic_category().message(system_error) + ")";
  }
  const bool over_quota =
      sqlite3_extended_errcode(database_.get()) == SQLITE_IOERR_WRITE && system_error == EDQUOT;
  if (code == SQLITE_FULL || over_quota) throw DiskError(DiskError::Kind::kFull, kDiskIsFull);
  // Our SQL is right, so a plain error means that the tables are not ours.
  const bool damaged = code == SQLITE_CORRUPT || code == SQLITE_NOTADB || code == SQLITE_ERROR;
  throw DiskError(damaged ? DiskError::Kind::kDamaged : DiskError::Kind::kOther, what);
}

Sqlite::Rows::~Rows() {
  sqlite3_reset(statement_);
  sqlite3_clear_bindings(statement_);
}

Sqlite::Rows& Sqlite::Rows::Bind(std::int64_t number) {
  database_.Check(sqlite3_bind_int64(statement_, ++bound_, number));
  return *this;
}

Sqlite::Rows& Sqlite::Rows::Bind(const std::string& bytes) {
  database_.Check(sqlite3_bind_blob64(statement_, ++bound_, bytes.data(), bytes.size(), nullptr));
  return *this;
}

bool Sqlite::Rows::Next() {
  const int code = sqlite3_step(statement_);
  database_.Check(code);
  return code == SQLITE_ROW;
}

int Sqlite::Rows::columns() const { return sqlite3_column_count(statement_); }

bool Sqlite::Rows::IsNull(int column) const {
  return sqlite3_column_type(statement_, column) == SQLITE_NULL;
}

std::int64_t Sqlite::Rows::Number(int column) const {
  return sqlite3_column_int64(statement_, column);
}

std::string Sqlite::Rows::Bytes(int column) const {
  const auto* bytes = static_cast<const char*>(sqlite3_column_blob(statement_, column));
  return bytes == nullptr ? "" : std::string(bytes, sqlite3_column_bytes(statement_, column));
}

}  // namespace pgkeel
