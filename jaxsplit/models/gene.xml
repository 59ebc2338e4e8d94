<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="gene" name="A gene, its mRNA and its protein" substanceUnits="item" extentUnits="item">
    <listOfCompartments>
      <compartment id="cell" size="1" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="mrna" compartment="cell" initialAmount="2"
               hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="protein" compartment="cell" initialAmount="8"
               hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="transcription" value="10" constant="true"/>
      <parameter id="mrna_decay" value="5" constant="true"/>
      <parameter id="translation" value="2" constant="true"/>
      <parameter id="protein_decay" value="0.5" constant="true"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="transcribe" reversible="false">
        <listOfProducts><speciesReference species="mrna" stoichiometry="1" constant="true"/></listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <ci>transcription</ci>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="lose_mrna" reversible="false">
        <listOfReactants><speciesReference species="mrna" stoichiometry="1" constant="true"/></listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>mrna_decay</ci><ci>mrna</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="translate" reversible="false">
        <listOfProducts><speciesReference species="protein" stoichiometry="1" constant="true"/></listOfProducts>
        <listOfModifiers><modifierSpeciesReference species="mrna"/></listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>translation</ci><ci>mrna</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="lose_protein" reversible="false">
        <listOfReactants><speciesReference species="protein" stoichiometry="1" constant="true"/></listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>protein_decay</ci><ci>protein</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
