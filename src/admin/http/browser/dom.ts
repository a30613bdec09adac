/** The part of the DOM that the page uses. The compiler's own DOM types would become global for the server too. */

export interface Element {
  className: string;
  textContent: string | null;
  title: string;
  readonly clientWidth: number;
  readonly clientHeight: number;
  readonly style: { width: string };
  /** A string becomes text, never markup. */
  replaceChildren(...children: Content[]): void;
  setAttribute(name: string, value: string): void;
  addEventListener(type: 'click', listener: () => void): void;
}

export type Content = Element | string;

/** A class, and a colour variable, of the style sheet. */
export type Tone = 'blue' | 'violet' | 'green' | 'amber' | 'red' | 'muted';

declare const window: {
  readonly location: { readonly origin: string; readonly pathname: string };
  readonly document: {
    readonly body: Element;
    getElementById(id: string): Element | null;
    createElement(tag: string): Element;
  };
  readonly ResizeObserver: new (listener: () => void) => { observe(element: Element): void };
  getComputedStyle(element: Element): { getPropertyValue(name: string): string };
  getSelection(): { readonly isCollapsed: boolean } | null;
  matchMedia(query: string): { addEventListener(type: 'change', listener: () => void): void };
};

export function byId(id: string): Element {
  const found = window.document.getElementById(id);
  if (found === null) throw new Error(`the page has no #${id}`);
  return found;
}

export function element(tag: string, className: string, ...children: Content[]): Element {
  const made = window.document.createElement(tag);
  made.className = className;
  made.replaceChildren(...children);
  return made;
}

/** Six hex digits after a `#`, in the present colour scheme. */
export function colourOf(name: Tone | 'grid'): string {
  return window.getComputedStyle(window.document.body).getPropertyValue(`--${name}`).trim();
}

export function onSchemeChange(listener: () => void): void {
  window.matchMedia('(prefers-color-scheme: dark)').addEventListener('change', listener);
}

export function onResize(watched: Element, listener: () => void): void {
  new window.ResizeObserver(listener).observe(watched);
}

export function hasSelection(): boolean {
  return window.getSelection()?.isCollapsed === false;
}

/** Without the user and password that the page's own address may hold, which `fetch` refuses. */
export function besidePage(name: string): URL {
  return new URL(name, window.location.origin + window.location.pathname);
}
