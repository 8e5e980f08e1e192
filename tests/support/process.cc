#include "tests/support/process.h"

#include <fcntl.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cerrno>
#include <csignal>
#include <ctime>
#include <filesystem>
#include <fstream>
#include <future>
#include <iterator>
#include <stdexcept>
#include <string_view>
#include <system_error>

#include "absl/strings/str_cat.h"

namespace pgkeel::test {
namespace {

// util-linux's setpriv changes the account, arms the parent-death signal and becomes the program.
// That spares us a fork() in a process that has gRPC's threads and fork handlers.
std::vector<std::string> UnderSetpriv(const std::vector<std::string>& command,
                                      const ProcessOptions& options) {
  std::vector<std::string> words = {"setpriv", "--pdeathsig", options.death_signal};
  if (options.account) {
    words.insert(words.end(), {absl::StrCat("--reuid=", options.account->user),
                               absl::StrCat("--regid=", options.account->group), "--clear-groups"});
  }
  words.emplace_back("--");
  words.insert(words.end(), command.begin(), command.end());
  return words;
}

std::vector<std::string> ChildEnvironment(Variables variables, const std::string& home) {
  variables.insert({{"PATH", "/usr/local/bin:/usr/bin:/bin"}, {"LANG", "C.UTF-8"}, {"HOME", home}});
  for (char** entry = environ; *entry != nullptr; ++entry) {
    const std::string_view variable = *entry;
    const std::string_view name = variable.substr(0, variable.find('='));
    if (name.ends_with("SAN_OPTIONS") || name.ends_with("SAN_SYMBOLIZER_PATH")) {
      variables.emplace(name, variable.substr(name.size() + 1));
    }
  }
  std::vector<std::string> entries;
  for (const auto& [name, value] : variables) entries.push_back(absl::StrCat(name, "=", value));
  return entries;
}

std::vector<char*> Pointers(std::vector<std::string>& words) {
  std::vector<char*> pointers;
  pointers.reserve(words.size() + 1);
  for (std::string& word : words) pointers.push_back(word.data());
  pointers.push_back(nullptr);
  return pointers;
}

// Returns 0 or an errno.
int Spawn(std::vector<std::string> words, const ProcessOptions& options, const TempDir& folder,
          pid_t& pid) {
  posix_spawn_file_actions_t files;
  posix_spawn_file_actions_init(&files);
  posix_spawn_file_actions_addopen(&files, 0, folder.Path("in").c_str(), O_RDONLY, 0);
  posix_spawn_file_actions_addopen(&files, 1, folder.Path("out").c_str(), O_WRONLY | O_APPEND, 0);
  posix_spawn_file_actions_addopen(&files, 2, folder.Path("err").c_str(), O_WRONLY | O_APPEND, 0);
  posix_spawn_file_actions_addclosefrom_np(&files, 3);
  // Another account may be unable to enter the current folder.
  if (options.account) posix_spawn_file_actions_addchdir_np(&files, "/");

  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  sigset_t signals;
  sigemptyset(&signals);
  posix_spawnattr_setsigmask(&attributes, &signals);
  sigfillset(&signals);
  posix_spawnattr_setsigdefault(&attributes, &signals);
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);

  std::vector<std::string> environment = ChildEnvironment(options.environment, folder.path());
  const int error = posix_spawnp(&pid, words.front().c_str(), &files, &attributes,
                                 Pointers(words).data(), Pointers(environment).data());
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&files);
  return error;
}

}  // namespace

Process::Process(const std::vector<std::string>& command, const ProcessOptions& options) {
  folder_.Write("in", options.input);
  folder_.Write("out", "");
  folder_.Write("err", "");

  // The parent-death signal fires when the spawning *thread* ends, so each child has a thread
  // that lasts exactly as long as it does.
  std::promise<int> spawned;
  std::future<int> spawn_error = spawned.get_future();
  parent_ = std::thread([this, &command, &options, spawned = std::move(spawned)]() mutable {
    const int error = Spawn(UnderSetpriv(command, options), options, folder_, pid_);
    spawned.set_value(error);
    if (error == 0) Reap();
  });
  if (const int error = spawn_error.get(); error != 0) {
    parent_.join();
    throw std::system_error(error, std::generic_category(), "setpriv " + command.front());
  }
}

Process::~Process() {
  Signal(SIGKILL);
  parent_.join();
}

void Process::Reap() {
  // The pid is given up only under the lock, so Signal cannot hit a stranger who reused it.
  siginfo_t info{};
  while (waitid(P_PID, pid_, &info, WEXITED | WNOWAIT) != 0 && errno == EINTR) {
  }
  const std::lock_guard lock(mutex_);
  waitpid(pid_, nullptr, 0);
  exit_code_ = info.si_code == CLD_EXITED ? info.si_status : 128 + info.si_status;
  ended_.notify_all();
}

void Process::Signal(int signal) {
  const std::lock_guard lock(mutex_);
  if (!exit_code_) kill(pid_, signal);
}

std::optional<int> Process::Wait(std::chrono::nanoseconds bound) {
  std::unique_lock lock(mutex_);
  ended_.wait_for(lock, bound, [this] { return exit_code_.has_value(); });
  return exit_code_;
}

int Process::OpenDescriptors() const {
  const std::filesystem::directory_iterator entries(absl::StrCat("/proc/", pid_, "/fd"));
  return static_cast<int>(std::distance(begin(entries), end(entries)));
}

void Process::ForgetPeak() const {
  std::ofstream(absl::StrCat("/proc/", pid_, "/clear_refs")) << "5";
}

std::chrono::nanoseconds Process::CpuTime() const {
  clockid_t clock{};
  timespec time{};
  if (clock_getcpuclockid(pid_, &clock) != 0 || clock_gettime(clock, &time) != 0) {
    throw std::runtime_error("the process has no clock");
  }
  return std::chrono::seconds(time.tv_sec) + std::chrono::nanoseconds(time.tv_nsec);
}

std::size_t StatusBytes(pid_t pid, const std::string& field) {
  const std::string status = ReadFile(absl::StrCat("/proc/", pid, "/status"));
  const std::size_t at = status.find(field);
  if (at == std::string::npos) throw std::runtime_error("the process has no " + field);
  return std::stoull(status.substr(at + field.size())) * 1024;
}

std::ostream& operator<<(std::ostream& stream, const Finished& finished) {
  return stream << "exit code " << finished.exit_code << "\nstdout: " << finished.out
                << "\nstderr: " << finished.err;
}

Finished RunToEnd(const std::vector<std::string>& command, const ProcessOptions& options) {
  Process process(command, options);
  const std::optional<int> exit_code = process.Wait(1min);
  if (!exit_code) throw std::runtime_error(command.front() + " did not end:\n" + process.Err());
  return {.exit_code = *exit_code, .out = process.Out(), .err = process.Err()};
}

}  // namespace pgkeel::test
