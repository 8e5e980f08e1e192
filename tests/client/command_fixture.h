// Runs the real pgkeel command against the real server and PostgreSQL.
#ifndef PGKEEL_TESTS_CLIENT_COMMAND_FIXTURE_H_
#define PGKEEL_TESTS_CLIENT_COMMAND_FIXTURE_H_

#include <cstdint>
#include <string>
#include <vector>

#include "tests/support/paths.h"
#include "tests/support/process.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {

using Words = std::vector<std::string>;

class CommandTest : public ServerTest {
 protected:
  // Most tests need no say in how the server starts.
  ProcessOptions Options(const std::string& input = "") {
    if (address_.empty()) Use(Start());
    return {.environment = {{"PGKEEL_ADDRESS", address_}, {"TERM", "xterm"}}, .input = input};
  }
  void Use(const Server& started) {
    address_ = started.address();
    sql().Exec("CREATE TABLE t (id int PRIMARY KEY)");
  }

  static Words Command(Words words) {
    words.insert(words.begin(), CommandBinary());
    return words;
  }
  Finished Pgkeel(const Words& words, const std::string& input = "") {
    return RunToEnd(Command(words), Options(input));
  }
  // `rest` is shell text, such as a pipe or a redirection.
  Finished Piped(const Words& words, const std::string& rest) {
    Words shell = {"/bin/bash", "-o", "pipefail", "-c", R"("$0" "$@" )" + rest, CommandBinary()};
    shell.insert(shell.end(), words.begin(), words.end());
    return RunToEnd(shell, Options());
  }
  // The command on a pseudo-terminal, whose screen is then the standard output.
  static Words OnTerminal(const std::string& shell_text) {
    return {"/usr/bin/script", "-qefc", "exec '" + CommandBinary() + "' " + shell_text,
            "/dev/null"};
  }

  std::int64_t Rows() { return sql().Number("SELECT count(*) FROM t"); }
  const TempDir& folder() const { return folder_; }

 private:
  std::string address_;
  TempDir folder_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_CLIENT_COMMAND_FIXTURE_H_
