// Where the build put the programs under test.
#ifndef PGKEEL_TESTS_SUPPORT_PATHS_H_
#define PGKEEL_TESTS_SUPPORT_PATHS_H_

#include <string>

namespace pgkeel::test {

std::string ServerBinary();   // pgkeel-server, or the program that $PGKEEL_TEST_SERVER names
std::string CommandBinary();  // pgkeel

// For LD_PRELOAD: a lookup of "stuck.invalid" hangs, without reaching a name server, and so does
// each sync of a file while the file that $PGKEEL_TEST_STUCK_DISK names exists. With
// $PGKEEL_TEST_CRASH_AT set to N, the server is killed at its Nth sync or change to a folder.
std::string StuckCalls();

// A client to kill; see programs/doomed_caller.cc.
std::string DoomedCaller();

// A file of the source tree, such as "docs/configuration.md".
std::string SourceFile(const std::string& relative_path);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_PATHS_H_
