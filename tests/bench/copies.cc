// Five gigabytes through COPY in each direction, by gRPC, by the PostgreSQL port and directly.
#include <libpq-fe.h>

#include <cstdint>
#include <functional>
#include <stdexcept>
#include <string>
#include <string_view>

#include "tests/bench/meter.h"
#include "tests/bench/parts.h"
#include "tests/support/copy_calls.h"

namespace pgkeel::test {
namespace {

constexpr std::int64_t kCopiedBytes = 5'000'000'000;
constexpr int kRowBytes = 1000;
constexpr int kRowsInAMessage = 250;
constexpr std::int64_t kCopiedRows = kCopiedBytes / kRowBytes;
constexpr const char* kBulkLoad = "COPY bulk FROM STDIN";
constexpr const char* kBulkExport = "COPY bulk TO STDOUT";

std::string BulkRows(int count) {
  std::string row;
  for (int i = 1; i < kRowBytes; ++i) row += static_cast<char>('a' + i % 26);
  std::string rows;
  for (int i = 0; i < count; ++i) rows += row + "\n";
  return rows;
}

// Compares every byte of an export, however it is cut.
class ExportCheck {
 public:
  void Add(std::string_view data) {
    while (!data.empty()) {
      const std::string_view part = data.substr(0, rows_.size() - kRowBytes);
      right_ = right_ && std::string_view(rows_).substr(bytes_ % kRowBytes).starts_with(part);
      bytes_ += std::ssize(part);
      data.remove_prefix(part.size());
    }
  }
  bool whole() const { return right_ && bytes_ == kCopiedBytes; }

 private:
  std::string rows_ = BulkRows(kRowsInAMessage);
  std::int64_t bytes_ = 0;
  bool right_ = true;
};

bool LoadThroughPgkeel(const Server& server) {
  v1::CopyInRequest part;
  part.set_data(BulkRows(kRowsInAMessage));
  CopyInCall load(server, kBulkLoad, {.deadline = 10min});
  for (std::int64_t rows = 0; rows < kCopiedRows; rows += kRowsInAMessage) load.Send(part);
  return load.Commit().response.rows_affected() == kCopiedRows;
}

bool ExportThroughPgkeel(const Server& server) {
  ExportCheck check;
  CopyOutCall dump(server, kBulkExport, {.deadline = 10min});
  while (const auto message = dump.Next()) check.Add(message->data());
  return dump.Finish().ok() && check.whole();
}

bool CopiedEveryRow(PGconn* connection) {
  bool all = false;
  while (PGresult* result = PQgetResult(connection)) {
    all = PQcmdTuples(result) == std::to_string(kCopiedRows);
    PQclear(result);
  }
  return all;
}

bool LoadWithLibpq(PGconn* connection) {
  const std::string part = BulkRows(kRowsInAMessage);
  PQclear(PQexec(connection, kBulkLoad));
  for (std::int64_t rows = 0; rows < kCopiedRows; rows += kRowsInAMessage) {
    PQputCopyData(connection, part.data(), static_cast<int>(part.size()));
  }
  return PQputCopyEnd(connection, nullptr) == 1 && CopiedEveryRow(connection);
}

bool ExportWithLibpq(PGconn* connection) {
  ExportCheck check;
  PQclear(PQexec(connection, kBulkExport));
  char* row = nullptr;
  for (int size = 0; (size = PQgetCopyData(connection, &row, 0)) > 0; PQfreemem(row)) {
    check.Add({row, static_cast<std::size_t>(size)});
  }
  return CopiedEveryRow(connection) && check.whole();
}

void MeasureCopies(Rig& rig, Report& report) {
  Sql sql = rig.cluster().Connect();
  sql.Exec("CREATE UNLOGGED TABLE bulk (body text)");
  const auto timed = [&](const std::string& name, const std::function<bool()>& copy) {
    const Stopwatch watch;
    if (!copy()) throw std::runtime_error(name + " did not copy every row");
    report.AddFigure(name + "_mb_per_s", kCopiedBytes / 1e6 / Seconds(watch.Elapsed()).count());
  };
  const auto through = [&](const std::string& name, bool (*copy)(const Server&)) {
    const Server server = rig.StartServer();
    timed(name, [&] { return copy(server); });
    report.AddFigure(name + "_peak_mib", MiB(server.process().PeakResidentBytes()),
                     {.at_most = 128});
  };

  timed("copy_in_5_gb_direct", [&] { return LoadWithLibpq(sql.handle()); });
  sql.Exec("TRUNCATE bulk");
  through("copy_in_5_gb", LoadThroughPgkeel);
  // Or the first reader would pay for marking the rows as committed.
  sql.Exec("VACUUM bulk");
  timed("copy_out_5_gb_direct", [&] { return ExportWithLibpq(sql.handle()); });
  through("copy_out_5_gb", ExportThroughPgkeel);
  sql.Exec("TRUNCATE bulk");

  const Server server = rig.StartServerWithPort();
  Sql client(rig.PortUrl(server));
  timed("port_copy_in_5_gb", [&] { return LoadWithLibpq(client.handle()); });
  sql.Exec("VACUUM bulk");
  timed("port_copy_out_5_gb", [&] { return ExportWithLibpq(client.handle()); });
  report.AddFigure("port_copy_5_gb_peak_mib", MiB(server.process().PeakResidentBytes()),
                   {.at_most = 128});
  sql.Exec("DROP TABLE bulk");
}

}  // namespace

std::vector<Part> Copies() { return {{"copy", MeasureCopies, /*slow=*/true}}; }

}  // namespace pgkeel::test
