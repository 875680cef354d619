"""Job scripts for SLURM and PBS. Whatever the user wrote is quoted, or refused in a directive."""

import re
import shlex
from dataclasses import dataclass

from mvgs_storage.common.errors import InputError
from mvgs_storage.common.keywords import JOB_VARIABLE

INDEX = "{index}"
MOST_RESTARTS = 20
_NOTICE = 60  # seconds before the time limit at which a job makes way for its successor
_GRACE = 30  # seconds of that notice which the program gets to stop in
# Python handles a signal only between calls, and one LAPACK call can outlast the notice.
_BOUNDED = "timeout --foreground -k"
_NAME = re.compile(r"[\w.@+-]+(,[\w.@+-]+)*", re.ASCII)
_TIME = re.compile(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", re.ASCII)


@dataclass(frozen=True)
class Request:
    nodes: int = 1
    workers_per_node: int = 1
    cores: int = 1  # of each worker
    node_memory: int | None = None  # bytes
    time: str = "4:00:00"
    queue: str | None = None
    account: str | None = None
    array: int | None = None
    directives: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for option in ("queue", "account"):
            if (name := getattr(self, option)) is not None and not _NAME.fullmatch(name):
                raise InputError(f"--{option} {name!r} may hold only letters, digits and _.@+-")
        for directive in self.directives:
            if not (directive.startswith("-") and directive.isprintable()):
                raise InputError(f"--directive {directive!r} must be one line that starts with -.")
        if self.seconds < 3 * _NOTICE:
            raise InputError(f"--time must be at least {3 * _NOTICE // 60} minutes.")

    @property
    def seconds(self) -> int:
        if not (match := _TIME.fullmatch(self.time)):
            raise InputError(f"Cannot read --time {self.time!r}; write 4:00:00 or 2-12:00:00.")
        days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds

    @property
    def clock(self) -> str:
        return f"{self.seconds // 3600}:{self.seconds // 60 % 60:02}:{self.seconds % 60:02}"

    @property
    def megabytes(self) -> int | None:
        return self.node_memory and -(-self.node_memory // 2**20)


def slurm_script(request: Request, command: list[str]) -> str:
    directives = [
        "--job-name=mvgs",
        f"--nodes={request.nodes}",
        f"--ntasks-per-node={request.workers_per_node}",
        f"--cpus-per-task={request.cores}",
        request.megabytes and f"--mem={request.megabytes}M",
        f"--time={request.clock}",
        request.queue and f"--partition={request.queue}",
        request.account and f"--account={request.account}",
        request.array and f"--array=1-{request.array}",
        f"--output=mvgs-{'%A-%a' if request.array else '%j'}.log",
        "--open-mode=append",
        "--requeue",
        f"--signal=B:USR1@{_NOTICE}",
    ]
    # The last member's SLURM_JOB_ID is that of the whole array.
    job = "${SLURM_ARRAY_JOB_ID}_${SLURM_ARRAY_TASK_ID}" if request.array else "$SLURM_JOB_ID"
    return _header("SBATCH", directives, request) + (
        f'export {JOB_VARIABLE}="{job}"\n'
        "# Near the time limit the job queues itself again, and then resumes.\n"
        "requeue() {\n"
        "    kill $! && wait $!\n"
        f'    [ "${{SLURM_RESTART_COUNT:-0}}" -lt {MOST_RESTARTS} ] && '
        f'scontrol requeue "${JOB_VARIABLE}"\n'
        "}\n"
        "trap requeue USR1\n"
        "trap 'kill $!; wait $!' TERM\n"
        f"# No limit of its own, but once told to stop the program has {_GRACE} seconds.\n"
        f"{_BOUNDED} {_GRACE} 0 {_line(command, request.array and 'SLURM_ARRAY_TASK_ID')} &\n"
        "wait $!\n"
    )


def pbs_script(request: Request, command: list[str]) -> str:
    memory = f":mem={request.megabytes}mb" if request.megabytes else ""
    cores = request.workers_per_node * request.cores
    directives = [
        "-N mvgs",
        f"-l select={request.nodes}:ncpus={cores}:mpiprocs={request.workers_per_node}{memory}",
        f"-l walltime={request.clock}",
        request.queue and f"-q {request.queue}",
        request.account and f"-A {request.account}",
        request.array and f"-J 1-{request.array}",
        "-j oe",
        "-r y",
        "-V",
    ]
    start = _header("PBS", directives, request) + 'cd "$PBS_O_WORKDIR" || exit\n'
    start += f'export {JOB_VARIABLE}="${{{JOB_VARIABLE}:-$PBS_JOBID}}"\n'
    if request.array:  # PBS cannot queue one member again
        return f"{start}{_line(command, 'PBS_ARRAY_INDEX')}\n"
    limit = request.seconds - _NOTICE
    # By the clock, since the status of a kill is also that of running out of memory.
    out_of_time = f"[ $status != 0 ] && [ $SECONDS -ge {limit} ]"
    return (
        f"{start}{_BOUNDED} {_GRACE} {limit} {_line(command, None)}\n"
        "status=$?\n"
        "# Near the time limit the job submits itself again, and then resumes.\n"
        f'if {out_of_time} && [ "${{MVGS_RESTARTS:-0}}" -lt {MOST_RESTARTS} ]; then\n'
        '    MVGS_RESTARTS=$((${MVGS_RESTARTS:-0} + 1)) qsub <"$0"\n'
        "fi\n"
        "exit $status\n"
    )


def _header(word: str, directives: list, request: Request) -> str:
    lines = (
        f"#{word} {directive}\n" for directive in (*directives, *request.directives) if directive
    )
    return "#!/bin/bash\n" + "".join(lines) + "\n"


def _line(command: list[str], variable: str | int | None) -> str:
    def quoted(argument: str) -> str:
        if not (variable and INDEX in argument):
            return shlex.quote(argument)
        return f'"${variable}"'.join(part and shlex.quote(part) for part in argument.split(INDEX))

    # After a line break, the batch system would take quoted text for a directive.
    for argument in command:
        if re.search(r"[\n\r]", argument):
            raise InputError(f"The argument {argument!r} holds a line break.")
    return " ".join(map(quoted, command))
