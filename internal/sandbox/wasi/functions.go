package wasi

import "github.com/lamina-run/lamina/internal/sandbox/wasm"

// Func is one of WASI's functions.
type Func struct {
	Type wasm.FuncType
	run  handler
}

type handler func(s *System, m memory, args []uint64) errno

// Call runs the function on a guest's memory, with its arguments in stack and its result left there.
// An error ends the guest: ErrBadPointer, an Exit, the Console's or the context's.
func (f Func) Call(s *System, mem []byte, stack []uint64) (err error) {
	defer func() {
		switch r := recover().(type) {
		case nil:
		case abort:
			err = r.err
		default:
			panic(r)
		}
	}()
	for i, t := range f.Type.Params {
		if t == wasm.I32 {
			stack[i] = uint64(uint32(stack[i])) // an engine may leave anything in the upper half
		}
	}
	stack[0] = uint64(f.run(s, mem, stack))
	return nil
}

// Lookup returns the function of that name.
func Lookup(name string) (Func, bool) {
	f, ok := functions[name]
	if name == "proc_exit" {
		return Func{wasm.Sig(f.params, ""), f.run}, ok
	}
	return Func{wasm.Sig(f.params, "i"), f.run}, ok
}

func always(e errno) handler { return func(*System, memory, []uint64) errno { return e } }

var functions = map[string]struct {
	params string
	run    handler
}{
	"args_get":          {"ii", func(s *System, m memory, a []uint64) errno { return putStrings(m, a, s.config.Args) }},
	"args_sizes_get":    {"ii", func(s *System, m memory, a []uint64) errno { return putSizes(m, a, s.config.Args) }},
	"environ_get":       {"ii", func(s *System, m memory, a []uint64) errno { return putStrings(m, a, s.config.Env) }},
	"environ_sizes_get": {"ii", func(s *System, m memory, a []uint64) errno { return putSizes(m, a, s.config.Env) }},
	"clock_res_get":     {"ii", clockResGet},
	"clock_time_get":    {"iIi", clockTimeGet},
	"poll_oneoff":       {"iiii", pollOneoff},
	"proc_exit":         {"i", func(_ *System, _ memory, a []uint64) errno { panic(abort{Exit(a[0])}) }},
	"proc_raise":        {"i", always(eNoSys)},
	"random_get":        {"ii", randomGet},
	"sched_yield":       {"", always(success)},

	"fd_advise":             {"iIIi", onDescriptor(func(*System, memory, *descriptor, []uint64) errno { return success })},
	"fd_allocate":           {"iII", onDescriptor(fdAllocate)},
	"fd_close":              {"i", onDescriptor(fdClose)},
	"fd_datasync":           {"i", onDescriptor(fdSync)},
	"fd_fdstat_get":         {"ii", onDescriptor(fdFdstatGet)},
	"fd_fdstat_set_flags":   {"ii", onDescriptor(fdFdstatSetFlags)},
	"fd_fdstat_set_rights":  {"iII", always(eNotSup)},
	"fd_filestat_get":       {"ii", onDescriptor(fdFilestatGet)},
	"fd_filestat_set_size":  {"iI", onDescriptor(fdFilestatSetSize)},
	"fd_filestat_set_times": {"iIIi", onDescriptor(fdFilestatSetTimes)},
	"fd_pread":              {"iiiIi", onDescriptor(fdPread)},
	"fd_prestat_dir_name":   {"iii", onDescriptor(fdPrestatDirName)},
	"fd_prestat_get":        {"ii", onDescriptor(fdPrestatGet)},
	"fd_pwrite":             {"iiiIi", onDescriptor(fdPwrite)},
	"fd_read":               {"iiii", onDescriptor(fdRead)},
	"fd_readdir":            {"iiiIi", onDescriptor(fdReaddir)},
	"fd_renumber":           {"ii", onDescriptor(fdRenumber)},
	"fd_seek":               {"iIii", onDescriptor(fdSeek)},
	"fd_sync":               {"i", onDescriptor(fdSync)},
	"fd_tell":               {"ii", onDescriptor(fdTell)},
	"fd_write":              {"iiii", onDescriptor(fdWrite)},

	"path_create_directory":   {"iii", onPath(1, pathCreateDirectory)},
	"path_filestat_get":       {"iiiii", onPath(2, pathFilestatGet)},
	"path_filestat_set_times": {"iiiiIIi", onPath(2, pathFilestatSetTimes)},
	"path_open":               {"iiiiiIIii", onPath(2, pathOpen)},
	"path_readlink":           {"iiiiii", onPath(1, pathReadlink)},
	"path_remove_directory":   {"iii", onPath(1, pathRemoveDirectory)},
	"path_rename":             {"iiiiii", onPath(1, pathRename)},
	"path_unlink_file":        {"iii", onPath(1, pathUnlinkFile)},
	// A link could not lead a guest out, but it would lie in wait for the host's other programs.
	"path_link":    {"iiiiiii", always(ePerm)},
	"path_symlink": {"iiiii", always(ePerm)},

	"sock_accept":   {"iii", always(eNotSock)},
	"sock_recv":     {"iiiiii", always(eNotSock)},
	"sock_send":     {"iiiii", always(eNotSock)},
	"sock_shutdown": {"ii", always(eNotSock)},
}
