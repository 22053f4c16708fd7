"""The examples at the end of each command's --help."""

_EXAMPLES = {
    "launch": [
        "launch humanoid-wide --out runs/first",
        "launch --env Hopper-v5 --agent model.zip --set 'vary.push=[0, 1]'",
        "launch humanoid --generator corners --set width=0.022",
        "launch campaign.toml --set max_steps=300 --max-failures 1 --check",
        "launch runs/first --agent retrained.zip --out runs/second",
    ],
    "status": ["status runs/first --watch", "status runs/first --json"],
    "stop": ["stop runs/first"],
    "resume": ["resume runs/first", "resume runs/first --cases 10000"],
    "replay": ["replay runs/first 58 --video fall.mp4", "replay runs/first 58 --shrunk"],
    "triage": ["triage runs/first", "triage runs/first --agent other.zip --budget 2000"],
    "report": ["report runs/first"],
    "diff": ["diff runs/first runs/second --check"],
    "study": [
        "study cartpole --generators prt,random --repeats 20 --out runs/study",
        "study study.toml --out runs/study",
    ],
    "generate": [
        "generate humanoid --cases 1000 --out cases.parquet",
        "generate --dims 4 --cases 100 --out cases.csv",
    ],
    "init": ["init example", "init g1 --robot scene.xml --agent policy.onnx"],
    "settings": ["settings"],
    "doctor": ["doctor", "doctor --address auto"],
}


def examples(command: str) -> str:
    """The backspace tells the formatter to leave the lines as they are."""
    return "\n".join(["\b", "Examples:", *(f"  prt-ray {line}" for line in _EXAMPLES[command])])
