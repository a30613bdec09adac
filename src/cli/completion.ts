/** Completion scripts, made from the same definitions as the help. */

import type { Command, Option } from 'commander';

export const SHELLS = ['bash', 'zsh', 'fish'] as const;
export type Shell = (typeof SHELLS)[number];

export function completionScript(program: Command, shell: Shell): string {
  return `${{ bash, zsh, fish }[shell](program).join('\n')}\n`;
}

function optionsOf(command: Command): Option[] {
  return command.createHelp().visibleOptions(command);
}

/** The fixed words that a command takes as its argument. */
function choicesOf(command: Command): string[] {
  return command.registeredArguments.flatMap((argument) => argument.argChoices ?? []);
}

function wordsOf(command: Command): string {
  const flags = optionsOf(command).flatMap((option) => [option.short ?? [], option.long ?? []].flat());
  return [...command.commands.map((child) => child.name()), ...choicesOf(command), ...flags].join(' ');
}

function takesFile(command: Command): boolean {
  return command.registeredArguments.some((argument) => argument.argChoices === undefined);
}

function bash(program: Command): string[] {
  const offer = (command: Command): string =>
    `COMPREPLY=($(compgen ${takesFile(command) ? '-f ' : ''}-W '${wordsOf(command)}' -- "$2"))`;
  return [
    '_pgweir() {',
    '  if [[ $3 == -u || $3 == --user ]]; then COMPREPLY=($(compgen -u -- "$2")); return; fi',
    `  case $((COMP_CWORD > 1)),\${COMP_WORDS[1]} in`,
    ...program.commands.map((command) => `    1,${command.name()}) ${offer(command)} ;;`),
    `    *) ${offer(program)} ;;`,
    '  esac',
    '}',
    'complete -o filenames -F _pgweir pgweir',
  ];
}

function zsh(program: Command): string[] {
  const offer = (command: Command): string => `compadd -- ${wordsOf(command)}${takesFile(command) ? '; _files' : ''}`;
  return [
    '#compdef pgweir',
    '_pgweir() {',
    '  if [[ $words[CURRENT-1] == (-u|--user) ]]; then _users; return; fi',
    '  case $((CURRENT > 2)),$words[2] in',
    ...program.commands.map((command) => `    1,${command.name()}) ${offer(command)} ;;`),
    `    *) ${offer(program)} ;;`,
    '  esac',
    '}',
    'if [[ $funcstack[1] == _pgweir ]]; then _pgweir "$@"; else compdef _pgweir pgweir; fi',
  ];
}

function fish(program: Command): string[] {
  const quoted = (text: string): string => `'${text.replace(/['\\]/g, '\\$&')}'`;
  const flags = (command: Command, when: string): string[] =>
    optionsOf(command).map(({ short, long = '', required, description }) =>
      [
        when,
        short && `-s ${short.slice(1)}`,
        `-l ${long.slice(2)}`,
        required && "-x -a '(__fish_complete_users)'",
        `-d ${quoted(description)}`,
      ]
        .filter(Boolean)
        .join(' '),
    );
  const atTop = '-n __fish_use_subcommand';
  const rules = program.commands.flatMap((command): string[] => {
    const inside = `-n '__fish_seen_subcommand_from ${command.name()}'`;
    return [
      `${atTop} -a ${command.name()} -d ${quoted(command.description())}`,
      ...flags(command, inside),
      ...(takesFile(command) ? [] : [`${inside} -f -a ${quoted(choicesOf(command).join(' '))}`]),
    ];
  });
  return [...flags(program, atTop), ...rules].map((rule) => `complete -c pgweir ${rule}`);
}
