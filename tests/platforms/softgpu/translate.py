"""PTX on standard input becomes the library that the argument names. What it lacks is an error."""

import hashlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

HOME = Path(__file__).resolve().parent
TYPE = re.compile(r"[usbf](8|16|32|64)$|pred$")
ROUNDING = {"rz": "FE_TOWARDZERO", "rm": "FE_DOWNWARD", "rp": "FE_UPWARD"}
WHOLE = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
COMPARE = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
COMPARE |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
BITWISE = {"and": "&", "or": "|", "xor": "^"}
FLOAT = {
    "add": "a+b",
    "sub": "a-b",
    "mul": "a*b",
    "div": "a/b",
    "neg": "-a",
    "abs": "fabs#(a)",
    "rcp": "1/a",
    "fma": "fma#(a,b,c)",
    "mad": "fma#(a,b,c)",
    "sqrt": "sqrt#(a)",
    "rsqrt": "1/sqrt#(a)",
    "ex2": "exp2#(a)",
    "lg2": "log2#(a)",
    "sin": "sin#(a)",
    "cos": "cos#(a)",
    "tanh": "tanh#(a)",
    "copysign": "copysign#(b,a)",
    "min": "a==b&&signbit(a)?a:a==b?b:fmin#(a,b)",
    "max": "a==b&&signbit(a)?b:a==b?a:fmax#(a,b)",
}
VARIABLE = re.compile(
    r"(?:\.(?:visible|extern|weak|common)\s+)*\.(global|const|shared|local|param)\s+(?:\.align\s+(\d+)\s+)?"
    r"\.(\w+)\s+(?:\.ptr\s+(?:\.\w+\s+(?:\d+\s+)?)*)?([\w$]+)(?:\[(\d*)\])?\s*(?:=\s*(.*))?$",
    re.S,
)


def bits(kind):
    return 1 if kind == "pred" else int(kind[1:])


def c_type(kind):
    return "u8" if kind == "pred" else kind.replace("b", "u")


def name(word):
    return re.sub(r"\W", "_", word)


class Module:
    def __init__(self):
        self.symbols, self.shared, self.lines = {}, 0, []

    def variable(self, text):
        space, align, kind, word, count, start = VARIABLE.match(text).groups()
        size = bits(kind) // 8 * int(count or 1)
        if space == "shared":  # its addresses are offsets, and may be held in 32 bits
            self.symbols[word] = str(self.shared if count != "" else 1 << 16)
            self.shared += -size % 128 + size
            return ""
        own = f"{'global' if space in ('global', 'const') else 'own'}_{name(word)}"
        self.symbols[word] = f"(u64){own}"
        start = start and re.sub(r"0[dfDF](?=[0-9A-Fa-f]{8})", "0x", start.strip("{} \n"))
        line = f"u{bits(kind)} {own}[{count or 1}]"
        line += f" __attribute__((aligned({max(int(align or 0), 16)})))"
        line += f" = {{{start}}};" if start else ";"
        return line + (f" size_t size_{name(word)} = {size};" if own.startswith("global") else "")

    def raw(self, word):
        word = word.strip()
        if word.startswith("!"):
            return f"(!{self.raw(word[1:])})"
        if special := re.fullmatch(r"%(n?tid|n?ctaid)\.([xyz])", word):
            return f"{'self->' * (special[1] == 'tid')}{special[1]}[{'xyz'.index(special[2])}]"
        if word == "%laneid":
            return "(self->number&31)"
        if re.fullmatch(r"0[dfDF][0-9A-Fa-f]{8,}", word):
            return f"0x{word[2:]}ull"
        if re.match(r"-?\d", word):
            return f"((u64){word.rstrip('U')}ull)"
        return self.symbols.get(word) or f"r{name(word)}"

    def get(self, word, kind, flush=False):
        if kind == "pred":
            return f"({self.raw(word)}&1)"
        if kind[0] != "f":
            return f"(({c_type(kind)}){self.raw(word)})"
        value = f"as_{kind}({self.raw(word)})" if "." not in word else word
        return f"flushed({value})" if flush and kind == "f32" else value

    def put(self, word, kind, value, flush=False):
        if word.strip() == "_":
            return ""
        if kind[0] == "f":
            value = f"flushed({value})" if flush and kind == "f32" else value
            return f"{self.raw(word)}=of_{kind}({value});"
        return f"{self.raw(word)}=({c_type(kind)})({value}){'&1' * (kind == 'pred')};"

    def address(self, word, options):
        base, _, offset = word.strip("[] ").partition("+")
        value = f"{self.raw(base)}+({offset or 0})"
        return (
            f"((u64)shared+(u32)({value}))"
            if any(o.startswith("shared") for o in options)
            else value
        )

    def memory(self, op, options, kind, args):
        words, place = args[:2] if op != "st" else args[1::-1]
        words, own = words.strip("{} ").split(","), c_type(kind.replace("f", "u"))
        size = 1 if "param" in options else len(words) * bits(kind) // 8
        parts = (
            f"p[{i}]={self.raw(w)};" if op == "st" else self.put(w, own, f"p[{i}]")
            for i, w in enumerate(words)
        )
        return (
            f"{{{own}*p=({own}*)aligned({self.address(place, options)},{size});{''.join(parts)}}}"
        )

    def move(self, kind, to, source):
        if to[0] == "{":
            words = to.strip("{}").split(",")
            size = bits(kind) // len(words)
            parts = (self.put(w, f"u{size}", f"t>>{i * size}") for i, w in enumerate(words))
            return f"{{u64 t={self.raw(source)};{''.join(parts)}}}"
        if source[0] == "{":
            words = source.strip("{}").split(",")
            size = bits(kind) // len(words)
            return self.put(
                to,
                kind,
                "|".join(
                    f"(u64){self.get(w, f'u{size}')}<<{i * size}" for i, w in enumerate(words)
                ),
            )
        return self.put(to, kind, self.get(source, kind))

    def convert(self, options, to, source, args):
        flush, value = "ftz" in options, self.get(args[1], source, "ftz" in options)
        if whole := next((WHOLE[o] for o in options if o in WHOLE), None):
            value = f"{whole}({value})"
        if source[0] == "f" and to[0] != "f":
            top = bits(to) - (to[0] == "s")
            low, nan = f"-0x1p{top}" if to[0] == "s" else "0", "1ull<<" + str(bits(to) - 1)
            nan = nan if 64 in (bits(to), bits(source)) else "0"
            inside = f"(u64)({to})(t<{low}?{low}:t)"
            value = f"({{f64 t={value};t!=t?{nan}:t>=0x1p{top}?{2**top - 1}ull:{inside};}})"
        if "sat" in options and to[0] == "f":
            value = f"fmin(fmax({value},0),1)"
        return self.rounded(
            options, self.put(args[0], to, f"({c_type(to)}){value}", flush), args[:2]
        )

    def rounded(self, options, code, args):
        if mode := next((ROUNDING[o] for o in options if o in ROUNDING), None):
            fence = "".join(
                f'__asm__ volatile("":"+r"({r}));' for r in map(self.raw, args) if r[0] == "r"
            )
            return f"fesetround({mode});{fence}{code}{fence}fesetround(FE_TONEAREST);"
        return code

    def compare(self, options, kind, args):
        a, b, how = *(self.get(w, kind, "ftz" in options) for w in args[1:3]), options[0]
        if how in ("nan", "num"):
            test = f"{'!' * (how == 'num')}isunordered({a},{b})"
        elif kind[0] == "f" and how == "ne":
            test = f"islessgreater({a},{b})"
        else:
            test = f"{a}{COMPARE[how[:2]]}{b}" + f"||isunordered({a},{b})" * (len(how) == 3)
        rest = f"{BITWISE[options[1]]}{self.get(args[3], 'pred')}" if len(args) > 3 else ""
        parts = (
            self.put(w, "pred", f"({'!' * i}t){rest}") for i, w in enumerate(args[0].split("|"))
        )
        return f"{{int t={test};{''.join(parts)}}}"

    def integer(self, op, options, kind, args):
        size, sign = bits(kind), "s" if kind[0] == "s" else "u"
        wide, plain = f"{sign}{2 * size}", f"u{size}"
        a, b, c, d = (*(self.get(w, kind) for w in args[1:]), "", "", "", "")[:4]
        count = self.get(args[2], "u32") if len(args) > 2 else ""
        if op in ("mul", "mad", "madc", "add", "addc", "sub", "subc"):
            if op[0] == "m":
                a, b = f"(({wide}){a}*{b}{f'>>{size}' * ('hi' in options)})", c or "0"
            if "wide" in options:
                return self.put(args[0], wide, a + (f"+{self.get(args[3], wide)}" if c else ""))
            step = "-" if op[0] == "s" else "+"
            if "cc" not in options and op[-1] != "c":
                return self.put(args[0], kind, f"(u64){a}{step}(u64){b}")
            total = f"(u128)({plain}){a}{step}({plain}){b}" + f"{step}carry" * (op[-1] == "c")
            carry = f"carry=t>>{size}&1;" * ("cc" in options)
            return f"{{u128 t={total};{self.put(args[0], kind, 't')}{carry}}}"
        if op == "shf":
            by = f"({c}&31)" if "wrap" in options else f"({c}>32?32:{c})"
            pair = f"((u64){b}<<32|{a})"
            return self.put(
                args[0], kind, f"{pair}<<{by}>>32" if "l" in options else f"{pair}>>{by}"
            )
        if op == "bfe":
            length = f"({self.get(args[3], 'u32')}&255)"
            lowered, gap = f"(u128)(({sign}128){a}>>({count}&127))", f"(128-{length})"
            field = f"({length}?({sign}128)({lowered}<<{gap})>>{gap}:0)"
            return self.put(args[0], kind, field)
        if op == "bfi":
            mask = f"((((u128)1<<({d}&127))-1)<<({c}&127))"
            return self.put(args[0], kind, f"({b}&~{mask})|((u128){a}<<({c}&127)&{mask})")
        rules = {
            "div": f"{b}==0?-1:({wide}){a}/{b}",
            "rem": f"{b}==0?-1:({wide}){a}%{b}",
            "neg": f"-{a}",
            "not": f"~{a}",
            "abs": f"{a}<0?-{a}:{a}",
            "min": f"{a}<{b}?{a}:{b}",
            "max": f"{a}>{b}?{a}:{b}",
            "shl": f"{count}>={size}?0:(u64){a}<<{count}",
            "popc": f"__builtin_popcountll({a})",
            "shr": f"{count}>={size}?-({a}<0):{a}>>{count}",
            "prmt": f"permute((u64){b}<<32|{a},{c})",
            "clz": f"{a}?__builtin_clzll({a})-{64 - size}:{size}",
        } | {word: f"{a}{sign}{b}" for word, sign in BITWISE.items()}
        return self.put(args[0], kind, rules[op])

    def instruction(self, text):
        word, _, rest = re.sub(r"\s+", " ", text).partition(" ")
        op, *options = word.split(".")
        if op[0] == "@":
            return f"if({self.get(op[1:], 'pred')}){{{self.instruction(rest)}}}"
        if op == "call":
            groups, callee = re.findall(r"\(([^)]*)\)", rest), re.sub(r"\([^)]*\)|[, ]", "", rest)
            passed = (
                f"(char*){self.raw(w)}" for group in groups for w in group.split(",") if w.strip()
            )
            return f"code_{name(callee)}((char*[]){{{','.join(passed)}}});"
        args = [a.strip() for a in re.findall(r"\s*(\{[^}]*\}|\[[^]]*\]|[^,]+)", rest)]
        kinds = [o for o in options if TYPE.match(o)]
        kind, flush = kinds[-1] if kinds else "", "ftz" in options
        if "f16" in kinds or any("f16" in o for o in options):
            raise KeyError(word)
        match op:
            case "ret" | "exit":
                return "return;"
            case "bra":
                return f"goto {name(args[0])};"
            case "trap":
                return 'fail("a trap");'
            case "bar" | "barrier" if "sync" in options:
                return (
                    "wait_at(&warps[self->number/32]);" if "warp" in options else "wait_at(&block);"
                )
            case "membar" | "fence" | "griddepcontrol" | "prefetch":
                return ""
            case "ld" | "ldu" | "st":
                return self.memory(op, options, kind, args)
            case "mov":
                return self.move(kind, *args)
            case "cvta":
                shift = (
                    ("-" if "to" in options else "+") + "(u64)shared" if "shared" in options else ""
                )
                return self.put(args[0], kind, self.raw(args[1]) + shift)
            case "cvt":
                return self.convert(options, *kinds, args)
            case "setp":
                return self.compare(options, kind, args)
            case "selp":
                plain = kind.replace("f", "u")
                return self.put(
                    args[0],
                    plain,
                    f"{self.get(args[3], 'pred')}?{self.raw(args[1])}:{self.raw(args[2])}",
                )
            case "testp":
                test = {
                    "finite": "isfinite",
                    "infinite": "!!isinf",
                    "notanumber": "isnan",
                    "number": "!isnan",
                }
                return self.put(args[0], "pred", f"{test[options[0]]}({self.get(args[1], kind)})")
            case "shfl":
                to, *inside = args[0].split("|")
                value = f"shuffle('{options[1][0]}',{','.join(map(self.raw, args[1:4]))},&t)"
                flags = "".join(self.put(w, "pred", "t") for w in inside)
                return f"{{u64 t;{self.put(to, kind, value)}{flags}}}"
            case "redux" | "vote":
                rules = {
                    "add": "a+b",
                    "min": "a<b?a:b",
                    "max": "a>b?a:b",
                    "all": "a&b",
                    "any": "a|b",
                    "ballot": "a|b",
                }
                rule = rules.get(options[1]) or f"a{BITWISE[options[1]]}b"
                value = self.raw(args[1]) + "<<(self->number&31)" * ("ballot" in options)
                return self.put(
                    args[0],
                    kind,
                    f"ACROSS({'s32' if kind == 's32' else 'u32'},{value},"
                    f"{self.raw(args[2])},{rule})",
                )
            case "atom" | "red":
                to, place, *given = args if op == "atom" else ["_", *args]
                b, c = (*(self.get(w, kind) for w in given), "")[:2]
                rules = {
                    "add": f"t+{b}",
                    "exch": b,
                    "cas": f"t=={b}?{c}:t",
                    "min": f"t<{b}?t:{b}",
                    "max": f"t>{b}?t:{b}",
                }
                rules |= {word: f"t{sign}{b}" for word, sign in BITWISE.items()}
                new, own = next(rules[o] for o in options if o in rules), c_type(kind)
                pointer = f"{own}*p=({own}*)({self.address(place, options)})"
                return f"{{{pointer},t=*p;*p={new};{self.put(to, kind, 't')}}}"
        if kind[0] != "f":
            return self.integer(op, options, kind, args)
        rule = FLOAT[op].replace("#", "f" * (kind == "f32"))
        rule = f"isunordered(a,b)?NAN:{rule}" if "NaN" in options else rule
        rule = f"fmin(fmax({rule},0),1)" if "sat" in options else rule
        given = ",".join(
            f"{v}={self.get(w, kind, flush)}" for v, w in zip("abc", args[1:], strict=False)
        )
        return self.rounded(
            options, f"{{{kind} {given};{self.put(args[0], kind, rule, flush)}}}", args
        )

    def function(self, kind, returned, word, given, body):
        parameters = [
            VARIABLE.match(p.strip()) for p in f"{returned or ''},{given}".split(",") if p.strip()
        ]
        self.symbols |= {p[4]: f"(u64)arguments[{i}]" for i, p in enumerate(parameters)}
        self.lines.append(f"static void code_{name(word)}(char**arguments){{u64 carry=0;")
        for item in re.findall(r"\s*([{}]|[\w$]+:(?!:)|[^;]+;)", body):
            if item in "{}":
                self.lines.append(item)
            elif item[-1] == ":":
                self.lines.append(f"{name(item[:-1])}:;")
            elif declared := re.match(r"\.reg\s*\.\w+\s+(.*);", item, re.S):
                many = re.fullmatch(r"(.*)<(\d+)>", declared[1].strip())
                words = (
                    [f"{many[1]}{i}" for i in range(int(many[2]))]
                    if many
                    else declared[1].split(",")
                )
                self.lines.append(f"u64 {','.join(f'r{name(w.strip())}' for w in words)};")
            elif not item.startswith(".pragma"):
                try:
                    self.lines.append(
                        (self.variable if item[0] == "." else self.instruction)(item[:-1].strip())
                    )
                except Exception as error:
                    sys.exit(f"softgpu: cannot translate `{item}` in {word}: {error!r}")
        self.lines.append("}")
        if kind == "entry":
            self.lines.append(f'Kernel kernel_{word}={{"{word}",code_{name(word)}}};')

    def read(self, text):
        text = re.sub(
            r"//.*|^\s*\.(version|target|address_size|file|loc)\b.*", "", text, flags=re.M
        )
        head = re.compile(
            r"\s*(?:\.\w+\s+)?\.(entry|func)\s*(?:\(([^)]*)\))?\s*([\w$]+)\s*(?:\(([^)]*)\))?[^{;]*([{;])"
        )
        at = 0
        while text[at:].strip():
            if not (found := head.match(text, at)):
                end = text.index(";", at)
                self.lines.append(self.variable(text[at:end].strip()))
                at = end + 1
            elif found[5] == ";":
                self.lines.append(f"static void code_{name(found[3])}(char**);")
                at = found.end()
            else:
                depth = 1
                for brace in re.compile("[{}]").finditer(text, found.end()):
                    if not (depth := depth + (1 if brace[0] == "{" else -1)):
                        break
                self.function(*found.groups("")[:4], text[found.end() : brace.start()])
                at = brace.end()
        return '#include "threads.h"\n' + "\n".join(self.lines)


def library_of(text):
    ours = Path(__file__).read_text() + (HOME / "threads.h").read_text()
    path = Path(
        os.environ["SOFTGPU_BUILD"], hashlib.sha256((ours + text).encode()).hexdigest()[:24]
    )
    if not path.with_suffix(".so").exists():
        path.with_suffix(".ptx").write_text(text)
        flags = ["-w", "-shared", "-fPIC", "-mfma", "-ffp-contract=off", "-fwrapv", "-pipe"]
        flags += ["-fno-strict-aliasing", "-fno-math-errno"]
        # XLA's many small kernels take longer to optimise than to run, and so do our largest.
        lines, partial = text.count("\n"), Path(f"{path}.{os.getpid()}")
        level = "-O1" if 1000 < lines < 12_000 else "-O0"
        command = ["gcc", level, *flags, f"-I{HOME}", "-x", "c", "-", "-o", partial, "-lm"]
        subprocess.run(command, input=Module().read(text), text=True, check=True)
        partial.replace(path.with_suffix(".so"))
    return path.with_suffix(".so")


shutil.copyfile(library_of(sys.stdin.read()), sys.argv[1])
