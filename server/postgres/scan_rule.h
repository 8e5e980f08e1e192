// When a connection looks through its prepared statements for any that SQL made.
//
// That scan is the dearest part of a reset, and costs more for each of pgkeel's own statements. So
// it is left out within a run of plain calls by one caller with the same settings. What a trigger
// prepares meanwhile can be met only by that caller, since the scan is made up for before anyone
// else gets the connection.
#ifndef PGKEEL_SERVER_POSTGRES_SCAN_RULE_H_
#define PGKEEL_SERVER_POSTGRES_SCAN_RULE_H_

#include <algorithm>
#include <string>
#include <utility>

namespace pgkeel {

class ScanRule {
 public:
  // A lease begins. It is `plain` if it can be run again should it meet a leftover.
  void BeginLease(std::string context, bool plain) {
    const bool continues = plain && context == context_;
    context_ = std::move(context);
    plain_leases_ = continues ? std::min(plain_leases_ + 1, kRunLength) : 0;
    suspected_ = false;
    // The lease before may have ended without paying, as when its time ran out before it sent.
    owed_ |= !continues && unscanned_;
  }

  // Whether a scan must come before this lease's statements.
  bool owed() const { return owed_; }
  void Paid() { owed_ = false; }
  // It has been made, and nothing is left from before.
  void Cleared() { owed_ = unscanned_ = false; }

  // The lease has visibly run the user's code, or has failed.
  void Suspect() { suspected_ = true; }

  // Asked as a reset is queued.
  bool ResetScans() { return last_reset_scans_ = suspected_ || plain_leases_ < kRunLength; }
  void ResetPassed() {
    unscanned_ = !last_reset_scans_;
    owed_ &= unscanned_;
  }
  bool unscanned() const { return unscanned_; }

 private:
  // Making up for a scan costs a stream or a transaction a round trip, so mixed calls keep
  // scanning.
  static constexpr int kRunLength = 4;

  std::string context_;
  int plain_leases_ = 0;
  bool suspected_ = false;
  bool last_reset_scans_ = true;
  bool unscanned_ = false;
  bool owed_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_SCAN_RULE_H_
