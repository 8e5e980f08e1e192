// Count, failures, rows and time for each shape of statement, in bounded memory.
#ifndef PGKEEL_SERVER_MONITOR_STATEMENT_TOTALS_H_
#define PGKEEL_SERVER_MONITOR_STATEMENT_TOTALS_H_

#include <cstddef>
#include <cstdint>
#include <unordered_map>
#include <vector>

#include "pgkeel/v1/admin_service.pb.h"
#include "server/config/config.h"
#include "server/sql/shape.h"

namespace pgkeel {

class StatementTotals {
 public:
  // When there are this many, the half with the least time is forgotten.
  static constexpr std::size_t kMaxShapes = 2000;

  struct Run {
    bool failed = false;
    std::uint64_t rows = 0;
    Duration time{};
  };

  void Add(const ShapePtr& shape, const Run& run);
  // A `limit` of 0 is none.
  v1::ListStatementsResponse Report(std::size_t limit, std::size_t max_bytes) const;

 private:
  struct Totals {
    ShapePtr shape;
    std::uint64_t count = 0;
    std::uint64_t failures = 0;
    std::uint64_t rows = 0;
    Duration time{};
    Duration longest{};
  };

  std::vector<const Totals*> MostTimeFirst() const;

  std::unordered_map<std::uint64_t, Totals> by_fingerprint_;
  std::uint64_t forgotten_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_MONITOR_STATEMENT_TOTALS_H_
