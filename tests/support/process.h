// Child processes that never outlive the test process.
#ifndef PGKEEL_TESTS_SUPPORT_PROCESS_H_
#define PGKEEL_TESTS_SUPPORT_PROCESS_H_

#include <sys/types.h>

#include <chrono>
#include <condition_variable>
#include <cstddef>
#include <map>
#include <mutex>
#include <optional>
#include <ostream>
#include <string>
#include <thread>
#include <vector>

#include "tests/support/eventually.h"
#include "tests/support/temp_dir.h"

namespace pgkeel::test {

using Variables = std::map<std::string, std::string>;

struct Account {
  uid_t user;
  gid_t group;
};

struct ProcessOptions {
  // Added to PATH, LANG, an empty HOME and the test process's sanitizer options.
  Variables environment;
  std::string input;
  std::optional<Account> account;     // who to run as; needs root
  std::string death_signal = "KILL";  // what the child gets if the test process dies
};

// A size in any process's /proc status, such as "VmRSS:". Throws if it has ended.
std::size_t StatusBytes(pid_t pid, const std::string& field);

class Process {
 public:
  // `command` is the program and its arguments.
  explicit Process(const std::vector<std::string>& command, const ProcessOptions& options = {});
  Process(const Process&) = delete;
  Process& operator=(const Process&) = delete;
  ~Process();  // kills a child that still runs

  pid_t pid() const { return pid_; }

  // Does nothing once the child has ended.
  void Signal(int signal);

  // The exit code, or 128 plus the signal that ended it; nothing if it outlasts `bound`.
  std::optional<int> Wait(std::chrono::nanoseconds bound = kPatience);
  bool Running() { return !Wait(0s).has_value(); }

  // What it has written so far.
  std::string Out() const { return ReadFile(folder_.Path("out")); }
  std::string Err() const { return ReadFile(folder_.Path("err")); }

  // For a running child only.
  std::size_t ResidentBytes() const { return StatusBytes(pid_, "VmRSS:"); }
  std::size_t PeakResidentBytes() const { return StatusBytes(pid_, "VmHWM:"); }
  void ForgetPeak() const;
  int OpenDescriptors() const;
  std::chrono::nanoseconds CpuTime() const;

 private:
  void Reap();

  TempDir folder_;
  pid_t pid_ = 0;
  std::mutex mutex_;
  std::condition_variable ended_;
  std::optional<int> exit_code_;
  std::thread parent_;
};

struct Finished {
  int exit_code;
  std::string out;
  std::string err;
};

std::ostream& operator<<(std::ostream& stream, const Finished& finished);

// Runs a command to its end. Throws if that takes more than a minute.
Finished RunToEnd(const std::vector<std::string>& command, const ProcessOptions& options = {});

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_PROCESS_H_
