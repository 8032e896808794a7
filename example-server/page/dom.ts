export function find<E extends HTMLElement = HTMLElement>(selector: string, within: ParentNode = document): E {
  return within.querySelector<E>(selector)!;
}

/** Users' text reaches the page only through `textContent` and attribute values, never as markup. */
export function setText(element: HTMLElement, text: string): void {
  if (element.textContent !== text) element.textContent = text;
}

/** A copy of a template of index.html. */
export function instantiate(template: string): HTMLElement {
  return find<HTMLTemplateElement>(template).content.firstElementChild!.cloneNode(true) as HTMLElement;
}
