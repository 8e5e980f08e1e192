// Where a call's rows go: the one way in which the kinds of call differ while reading.
#ifndef PGKEEL_SERVER_RESULTS_ROW_SINK_H_
#define PGKEEL_SERVER_RESULTS_ROW_SINK_H_

#include <cstddef>
#include <cstdint>
#include <optional>
#include <set>
#include <string_view>
#include <vector>

#include "server/plan/plan.h"
#include "server/policy/failure.h"
#include "server/postgres/reply.h"
#include "server/runtime/clock.h"
#include "server/values/types.h"

namespace pgkeel {

class RowSink {
 public:
  virtual ~RowSink() = default;

  // A kRow or kDone of one of the caller's statements.
  virtual void Take(const Reply& reply, const TypeCatalog& types) = 0;
  virtual void TakeNotices(std::uint32_t statement, std::vector<v1::Diagnostic> notices) = 0;
  // Forgets the statements from this one on, which are about to run again.
  virtual void RestartAt(std::uint32_t statement) = 0;

  // Set once the sink can take no more, and the statement should be stopped.
  virtual const std::optional<Failure>& refusal() const = 0;

  // A sink that passes rows on at once needs their types before the first.
  virtual bool NeedsTypesFirst(const PlannedStatement& /*statement*/) { return false; }
  // The statements that it was asked about, and that have not run, are to be queued again.
  virtual void Reconsider() {}
  // While true, nothing more is read from PostgreSQL.
  virtual bool congested() const { return false; }
  // Called before each wait. Returns when it wants to be called again.
  virtual TimePoint Pause(TimePoint /*now*/) { return kNever; }
  // The call is ending and cannot wait for a congested sink: rows are lost from here on.
  virtual void Discard() {}
  virtual bool discarded() const { return false; }

  // These are used only by a COPY with the client, which other calls refuse to plan.
  virtual void TakeCopyData(std::string_view /*data*/) {}
  virtual void BeginCopyIn() {}
  struct CopyInput {
    enum class Kind : std::uint8_t { kNotYet, kData, kEnd };
    Kind kind = Kind::kNotYet;
    std::string_view data;  // valid until more is asked for
  };
  virtual CopyInput NextCopyInput() { return {}; }
};

// Takes what pgkeel's own commands and a COMMIT or ROLLBACK say.
class NoRows : public RowSink {
 public:
  void Take(const Reply& /*reply*/, const TypeCatalog& /*types*/) override {}
  void TakeNotices(std::uint32_t /*statement*/, std::vector<v1::Diagnostic> raised) override {
    notices = std::move(raised);
  }
  void RestartAt(std::uint32_t /*statement*/) override {}
  const std::optional<Failure>& refusal() const override { return refusal_; }

  std::vector<v1::Diagnostic> notices;

 private:
  std::optional<Failure> refusal_;
};

// Appends as many as fit: 100 in all, within `max_bytes`. Returns the bytes added.
std::size_t AppendNotices(std::vector<v1::Diagnostic> notices, std::size_t max_bytes,
                          google::protobuf::RepeatedPtrField<v1::Diagnostic>& out);

// One that pgkeel raises in the manner of PostgreSQL.
v1::Diagnostic OwnWarning(const char* sqlstate, const char* message, const char* hint = "");

Failure ResultTooLarge(std::size_t max_bytes);
Failure RowTooLarge(std::size_t max_bytes);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RESULTS_ROW_SINK_H_
